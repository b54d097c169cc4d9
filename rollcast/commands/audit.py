"""`rollcast audit`."""

import argparse

from rollcast import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_study(parser)
    options.add_period(parser)
    parser.add_argument(
        "--origins", type=int, default=3, metavar="N", help="how many origins to audit (default: 3)"
    )
    parser.add_argument(
        "--out",
        metavar="URI",
        help="a finished run of the study, to say what look-ahead is worth over all of it",
    )


def run(args: argparse.Namespace) -> int:
    from forecasting.checks.audit import audit
    from forecasting.report.audit import audit_text, passed
    from forecasting.store.run import Run
    from forecasting.study.loading import load_study

    study = load_study(**options.study_choices(args)).replace(sweeps=False)
    finished = Run(args.out) if args.out else None
    findings = audit(study, start=args.start, end=args.end, origins=args.origins)
    print(audit_text(findings, finished))
    return 0 if passed(findings) else 1

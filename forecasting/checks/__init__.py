"""The look-ahead audit, the check of a model's contract, and the diagnosis of a SARIMA fit."""

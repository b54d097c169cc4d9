"""Models that turn rows of inputs into forecasts through a learner. Start at `model.Regression`."""

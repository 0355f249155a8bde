//! Hints and the predictors that decide what to fetch ahead of need.

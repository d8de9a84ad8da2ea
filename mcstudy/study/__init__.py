"""The framework: models, study files, sweeps, the store, running, statistics and tuning."""

"""The RF system: ports, the generators behind them, and their feedback. It takes plain numbers in SI."""

"""Speed, memory and calibration: `python -m benchmarks --help` (docs/performance.md)."""

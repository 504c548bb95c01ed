env: karate
utility: {name: "coverage.py:coverage", sharpness: 50}
welfare: {name: "soft_min.py:SoftMin", sharpness: 5}

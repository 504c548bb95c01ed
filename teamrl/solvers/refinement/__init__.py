"""`Nash` and `AlphaFair` where utilities are tiny: steps in which no scale is fixed beforehand."""

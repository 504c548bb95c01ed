# Two groups of patients who share a budget: see docs/sharing.md.
env: ../envs/ward.csv
groups: ../envs/ward-groups.csv
discount: 1
constraints:
  - budget: {name: treatment, cost: ../envs/ward-costs.csv, limit: 1.5}

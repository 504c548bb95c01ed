# A small network of three clusters, which stands in for the paper's Figure 1.
name: figure1
discount: 0.9

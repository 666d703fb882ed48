"""The experiments of the JoAP paper (Wang, Bi, Zhang and Huang, arXiv 1705.02116), run again."""

"""The models of Saroha et al. (2021) and of Shakya and Jain (2024), and their wavelet transforms."""

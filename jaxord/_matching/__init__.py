"""Matching: from observed correlations to latent ones and back."""

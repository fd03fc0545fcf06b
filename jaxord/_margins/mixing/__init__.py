"""Latent vectors that are normal only given a component, which all variables of a row share."""

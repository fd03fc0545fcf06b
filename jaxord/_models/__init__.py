"""Models: immutable pytrees that sample and know their exact moments."""

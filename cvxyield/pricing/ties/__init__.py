"""Impressions that several actions suit equally: which tie sets occur, and how they are split."""

"""Removes single streamlines that no fibre follows. It needs no atlas."""

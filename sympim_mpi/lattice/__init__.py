"""The machine as physics: cavities in their places, elements, the reference particle, and the route that joins them."""

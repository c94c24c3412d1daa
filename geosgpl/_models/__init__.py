"""A folder for each family of models, and the steps that fit or predict with any of them."""

"""The objects that a fit returns to the user."""

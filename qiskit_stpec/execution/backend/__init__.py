"""What any BackendV2 needs: templates in its gates, their twirl, and another provider's jobs."""

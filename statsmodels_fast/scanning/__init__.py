"""Every feature against every outcome."""

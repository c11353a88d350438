"""The methods: a Problem in, a Solution out."""

"""Singh et al. (2019): nets trained by evolution, and their rivals."""

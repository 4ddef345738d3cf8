"""The ensemble by subdomain: how it comes from the members, is shared out, and goes back."""

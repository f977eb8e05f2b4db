"""Text and notebook views."""

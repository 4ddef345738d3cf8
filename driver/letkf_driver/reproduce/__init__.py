"""`letkf reproduce`: published figures and claims, beside ours."""

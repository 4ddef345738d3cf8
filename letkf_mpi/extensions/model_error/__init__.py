"""What is done about the model's errors: corrections, additive inflation and the hybrid."""

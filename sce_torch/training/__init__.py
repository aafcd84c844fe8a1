"""Running the solver under Lightning: TensorBoard, progress, checkpoints and several processes."""

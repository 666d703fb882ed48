"""What the controller and the bridge both know about meters."""

//! Camera, screen, microphone, location and notifications on each system.

//! The wire protocol between a guest agent and the host.

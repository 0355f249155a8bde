//! The host end of the guest agent's connection.

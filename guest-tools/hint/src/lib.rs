//! Lets a program tell the guest agent what it will read.

//! The engine from outside, in virtual time.

mod bursts;
mod data;
mod guest;
mod host;
mod sleep;

#![cfg(unix)]

mod outbox;
mod ports;
mod rig;
mod turns;

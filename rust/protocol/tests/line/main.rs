mod attribution;
mod rig;
mod scheduling;
mod transactions;

//! Only Linux can write to several ports in one system call.

use crate::port::{Port, Written};

#[derive(Default)]
pub(crate) struct Ring;

impl Ring {
    pub(crate) fn fit(&mut self, _: usize) {}

    pub(crate) fn write<'a>(
        &mut self,
        _: impl Iterator<Item = (usize, &'a Port, &'a [u8])>,
    ) -> &[(usize, Written)] {
        &[]
    }
}

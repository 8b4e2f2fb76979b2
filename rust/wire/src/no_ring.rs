//! Only Linux can write to several ports in one system call.

use std::os::fd::OwnedFd;

use crate::port::Written;

#[derive(Default)]
pub(crate) struct Ring;

impl Ring {
    pub(crate) fn write<'a>(
        &mut self,
        _: impl Iterator<Item = (usize, &'a OwnedFd, &'a [u8])>,
    ) -> &[(usize, Written)] {
        &[]
    }
}

//! Handing the supervisor a job's streams. They travel with a byte that goes ahead of the order.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::{FdFlags, fcntl_setfd};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

/// The byte that carries them.
pub const ORDER_FOLLOWS: u8 = b' ';

/// The supervisor has read all earlier orders, so the socket has room.
pub fn send(control: impl AsFd, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(4))];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        attached.push(SendAncillaryMessage::ScmRights(descriptors));
    }
    sendmsg(control, &[IoSlice::new(&[ORDER_FOLLOWS])], &mut attached, SendFlags::empty())?;
    Ok(())
}

/// Gives the next byte, which is 0 at the socket's end, and what came with it.
pub fn receive(control: impl AsFd) -> io::Result<(u8, Vec<OwnedFd>)> {
    let mut word = [0];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(4))];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    recvmsg(control, &mut [IoSliceMut::new(&mut word)], &mut attached, RecvFlags::empty())?;
    let mut handed = Vec::new();
    for message in attached.drain() {
        if let RecvAncillaryMessage::ScmRights(descriptors) = message {
            handed.extend(descriptors);
        }
    }
    handed.iter().try_for_each(|it| fcntl_setfd(it, FdFlags::CLOEXEC))?;
    Ok((word[0], handed))
}

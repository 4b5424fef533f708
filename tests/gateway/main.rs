//! `chela gateway`, as its clients see it on the wire.

#![cfg(test)]

mod access;
mod approvals;
mod asking;
mod backup;
mod claims;
mod clock;
mod cluster;
mod console;
mod grants;
mod handshake;
mod history;
mod http;
mod invitations;
mod invokes;
mod limits;
mod pages;
mod pairing;
mod peer;
mod presence;
mod publishing;
mod reach;
mod routing;
mod shares;
mod startup;
mod storage;
mod tokens;
mod websocket;

//! Addresses that nothing else takes.
//!
//! All of 127.0.0.0/8 is loopback, so each test process makes a host address of its own from its process id.
//! Ports are never handed out twice, and lie below those that the kernel gives to outgoing connections.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU16, Ordering};

/// An address for one listener. It stays free while its node is down.
pub fn free_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    // A process id has at most 22 bits.
    let host = Ipv4Addr::from(0x7f40_0000 | std::process::id());
    (0..100)
        .map(|_| SocketAddr::from((host, NEXT_PORT.fetch_add(1, Ordering::Relaxed))))
        // Only a program that listens on every address can be in the way. Probing by `bind` would leak the
        // socket to a child that another thread is just forking.
        .find(|address| TcpStream::connect(address).is_err())
        .expect("a hundred ports in a row are taken")
}

//! Makes and configures network interfaces over rtnetlink, as `ip` does.

use super::namespace::NetNamespace;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

/// An Ethernet address.
pub type Mac = [u8; 6];

/// The loopback interface's index in every namespace.
pub const LOOPBACK: u32 = 1;
const HEADER_BYTES: usize = 16;
const VETH_INFO_PEER: u16 = 1;
const ETHTOOL_SET_TX_CHECKSUM: u32 = 0x17;
const IPV4: u8 = libc::AF_INET as u8;

/// The end of a veth pair that lies in another namespace.
pub struct VethPeer<'a> {
    pub namespace: &'a NetNamespace,
    pub index: u32,
    pub name: &'a str,
    pub mac: Mac,
}

/// The interfaces of the namespace in which it was opened.
pub struct Interfaces(File);

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A `struct ifinfomsg` that sets these flags.
fn link(index: u32, flags: i32) -> Vec<u8> {
    [[0; 4], index.to_ne_bytes(), flags.to_ne_bytes(), flags.to_ne_bytes()].concat()
}

impl Interfaces {
    pub fn open() -> io::Result<Self> {
        let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkRoute);
        Ok(Self(socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?.into()))
    }

    fn request(&self, kind: u16, parts: &[&[u8]]) -> io::Result<()> {
        let body = parts.concat();
        let length = (HEADER_BYTES + body.len()) as u32;
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK | libc::NLM_F_CREATE) as u16;
        let header =
            [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
        (&self.0).write_all(&[header.concat(), body].concat())?;
        // A header, and then 0 or an error's negated number.
        let mut answer = [0; HEADER_BYTES + 4];
        (&self.0).read_exact(&mut answer)?;
        let [.., a, b, c, d] = answer;
        match i32::from_ne_bytes([a, b, c, d]) {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(-code)),
        }
    }

    /// This end is up at once.
    pub fn add_veth(&self, index: u32, peer: &VethPeer) -> io::Result<()> {
        let peer = [
            link(peer.index, 0),
            attribute(libc::IFLA_IFNAME, format!("{}\0", peer.name).as_bytes()),
            attribute(libc::IFLA_ADDRESS, &peer.mac),
            attribute(libc::IFLA_NET_NS_FD, &peer.namespace.descriptor().to_ne_bytes()),
        ];
        let info = [
            attribute(libc::IFLA_INFO_KIND, b"veth"),
            attribute(libc::IFLA_INFO_DATA, &attribute(VETH_INFO_PEER, &peer.concat())),
        ];
        let info = attribute(libc::IFLA_LINKINFO, &info.concat());
        self.request(libc::RTM_NEWLINK, &[&link(index, libc::IFF_UP), &info])
    }

    pub fn bring_up(&self, index: u32) -> io::Result<()> {
        self.request(libc::RTM_SETLINK, &[&link(index, libc::IFF_UP)])
    }

    pub fn add_address(&self, index: u32, address: Ipv4Addr, prefix_bits: u8) -> io::Result<()> {
        let local = attribute(libc::IFA_LOCAL, &address.octets());
        self.request(libc::RTM_NEWADDR, &[&[IPV4, prefix_bits, 0, 0], &index.to_ne_bytes(), &local])
    }

    /// With no gateway.
    pub fn add_default_route(&self, index: u32) -> io::Result<()> {
        let kind = [libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, libc::RT_SCOPE_LINK, libc::RTN_UNICAST];
        let through = attribute(libc::RTA_OIF, &index.to_ne_bytes());
        self.request(libc::RTM_NEWROUTE, &[&[IPV4, 0, 0, 0], &kind, &[0; 4], &through])
    }

    /// A permanent entry in the ARP table.
    pub fn add_neighbour(&self, index: u32, address: Ipv4Addr, mac: Mac) -> io::Result<()> {
        let state = libc::NUD_PERMANENT.to_ne_bytes();
        let header = [&[IPV4, 0, 0, 0][..], &index.to_ne_bytes(), &state, &[0; 2]].concat();
        let (address, mac) =
            (attribute(libc::NDA_DST, &address.octets()), attribute(libc::NDA_LLADDR, &mac));
        self.request(libc::RTM_NEWNEIGH, &[&header, &address, &mac])
    }

    /// Makes the kernel fill in checksums, and so also cut segments, before it hands a frame over.
    pub fn disable_offload(&self, name: &str) -> io::Result<()> {
        let mut setting = [ETHTOOL_SET_TX_CHECKSUM, 0];
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: setting.as_mut_ptr().cast() },
        };
        request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as _);
        // SAFETY: the kernel reads the request and the `struct ethtool_value` that it points to.
        let result =
            unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        Ok(nix::Error::result(result).map(drop)?)
    }
}

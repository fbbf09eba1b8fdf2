//! A private network. Each host is a network namespace, and its one cable leads to a switch, which is a
//! thread of ours. So any protocol can be delayed or cut, and nothing can leave.

mod links;
mod switch;

pub use links::Cut;
pub use switch::SwitchReport;

use crate::launch::cleanup;
use fdlab_model::link::Link;
use kvnode_support::cli;
use kvnode_support::os::frames::FrameSocket;
use kvnode_support::os::interfaces::{Interfaces, LOOPBACK, Mac, VethPeer};
use kvnode_support::os::namespace::{self, NetNamespace};
use links::Links;
use std::net::Ipv4Addr;
use std::{fs, io};
use switch::Switch;

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
const PREFIX_BITS: u8 = 16;
/// Each host's interface. Its index leaves room for the tunnels that some kernels put in every namespace.
const INTERFACE: &str = "eth0";
const INTERFACE_INDEX: u32 = 100;
/// The index of the switch's interface to host 0.
const FIRST_PORT: u32 = 1000;

/// Comes before the first network, and before this process starts a thread.
pub fn prepare() -> cli::Result<()> {
    let tried = namespace::allow_networks().and_then(|()| NetNamespace::create());
    tried.map(drop).or_else(|error| {
        cli::failed(format!(
            "a private network needs user namespaces, which this machine forbids ({error}). Allow them \
             with sysctl: user.max_user_namespaces and user.max_net_namespaces above 0 and, where they \
             exist, kernel.unprivileged_userns_clone=1 and kernel.apparmor_restrict_unprivileged_userns=0"
        ))
    })
}

pub fn address(host: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + host as u32)
}

/// It holds the host's address, so the switch has nothing to learn.
fn mac(host: usize) -> Mac {
    let [a, b, c, d] = address(host).octets();
    [2, 0, a, b, c, d]
}

fn host_with(mac: Mac) -> Option<usize> {
    let [2, 0, a, b, c, d] = mac else { return None };
    Some(u32::from_be_bytes([a, b, c, d]).checked_sub(FIRST_ADDRESS.to_bits())? as usize)
}

/// Hosts, numbered from 0, and their switch. When it is dropped, or fdlab dies, all processes on the
/// hosts are killed.
pub struct Network {
    hosts: Vec<NetNamespace>,
    switch: Switch,
}

impl Network {
    pub fn new(count: usize, quality: Link, seed: u64) -> io::Result<Self> {
        let network = Self::without_loopbacks(count, quality, seed)?;
        network.hosts.iter().try_for_each(bring_up_loopback)?;
        Ok(network)
    }

    /// Two hosts, on which 127.0.0.1 is the second's. So a program that knows only loopback, as a node of
    /// the experiment may, reaches its peer through the switch.
    pub fn sharing_loopback(quality: Link, seed: u64) -> io::Result<Self> {
        let allow = |setting| fs::write(format!("/proc/sys/net/ipv4/{setting}"), "1");
        let network = Self::without_loopbacks(2, quality, seed)?;
        for host in &network.hosts {
            host.run(|| allow("conf/all/route_localnet"))?;
        }
        bring_up_loopback(network.host(1))?;
        network.host(0).run(|| {
            // Its own node listens on 127.0.0.1 too.
            allow("ip_nonlocal_bind")?;
            Interfaces::open()?.add_neighbour(INTERFACE_INDEX, Ipv4Addr::LOCALHOST, mac(1))
        })?;
        Ok(network)
    }

    fn without_loopbacks(count: usize, quality: Link, seed: u64) -> io::Result<Self> {
        let (interfaces, socket) =
            NetNamespace::create()?.run(|| Ok((Interfaces::open()?, FrameSocket::open()?)))?;
        let switch = Switch::start(socket, Links::new(count, quality, seed))?;
        let mut network = Self { hosts: Vec::new(), switch };
        for host in 0..count {
            network.hosts.push(NetNamespace::create()?);
            let namespace = network.host(host);
            cleanup::watch_host(namespace)?;
            let end =
                VethPeer { namespace, index: INTERFACE_INDEX, name: INTERFACE, mac: mac(host) };
            interfaces.add_veth(FIRST_PORT + host as u32, &end)?;
            namespace.run(|| configure(host, count))?;
        }
        Ok(network)
    }

    pub fn host(&self, host: usize) -> &NetNamespace {
        &self.hosts[host]
    }

    /// Takes the place of any earlier cut. What is in flight still arrives.
    pub fn cut(&self, cut: Cut) {
        self.switch.set_cut(cut);
    }

    pub fn heal(&self) {
        self.cut(Cut::default());
    }

    /// Since the last call.
    pub fn take_report(&self) -> io::Result<SwitchReport> {
        self.switch.take_report()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        cleanup::empty_hosts(&self.hosts);
        self.hosts.iter().for_each(cleanup::forget_host);
    }
}

fn bring_up_loopback(host: &NetNamespace) -> io::Result<()> {
    host.run(|| Interfaces::open()?.bring_up(LOOPBACK))
}

/// From inside the host.
fn configure(host: usize, count: usize) -> io::Result<()> {
    let interfaces = Interfaces::open()?;
    interfaces.disable_offload(INTERFACE)?;
    interfaces.bring_up(INTERFACE_INDEX)?;
    interfaces.add_address(INTERFACE_INDEX, address(host), PREFIX_BITS)?;
    // For multicast.
    interfaces.add_default_route(INTERFACE_INDEX)?;
    // ARP needs both directions, so it would turn a one-way cut into a whole one.
    let mut others = (0..count).filter(|&other| other != host);
    others
        .try_for_each(|other| interfaces.add_neighbour(INTERFACE_INDEX, address(other), mac(other)))
}

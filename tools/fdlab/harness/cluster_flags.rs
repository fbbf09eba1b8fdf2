//! The flags of `fdlab cluster`. Its verb `bench` reads the last four, and `NODE_ARGS`.

use kvnode::internal::base::cli::{Flag, flag, switch};

pub(crate) const SIZE: Flag = flag("size", "N", "3", "Members to start");
pub(crate) const PORT: Flag = flag("port", "PORT", "7001", "The first port to try");
pub(crate) const DIR: Flag =
    flag("dir", "DIR", "results-cluster", "Folder for the members' data and logs");
pub(crate) const NODE_ARGS: Flag = flag("node_args", "ARGS", "", "More flags for the members");
pub(crate) const WATCH: Flag = switch("watch", "Print the list again every second");

pub(crate) const SIZES: Flag = flag("sizes", "LIST", "4,8,16,32,64", "Cluster sizes");
pub(crate) const ROUNDS: Flag = flag("rounds", "N", "3", "Kills, and stops, at each size");
pub(crate) const SERF: Flag = flag("serf", "BOOL", "true", "Measure serf's local profile as well");
pub(crate) const OUT: Flag = flag("out", "DIR", "results-cluster-bench", "Folder for the report");

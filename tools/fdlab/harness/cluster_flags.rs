//! The flags of `fdlab cluster`. Its verb `bench` reads the last four, and `NODE_ARGS`.

use kvnode::internal::base::cli::{Flag, flag, switch};

pub const SIZE: Flag = flag("size", "N", "3", "Members to start");
pub const PORT: Flag = flag("port", "PORT", "7001", "The first port to try");
pub const DIR: Flag =
    flag("dir", "DIR", "results-cluster", "Folder for the members' data and logs");
pub const NODE_ARGS: Flag = flag("node_args", "ARGS", "", "More flags for the members");
pub const WATCH: Flag = switch("watch", "Print the list again every second");

pub const SIZES: Flag = flag("sizes", "LIST", "4,8,16,32,64", "Cluster sizes");
pub const ROUNDS: Flag = flag("rounds", "N", "3", "Kills, and stops, at each size");
pub const SERF: Flag = flag("serf", "BOOL", "true", "Measure serf's local profile as well");
pub const OUT: Flag = flag("out", "DIR", "results-cluster-bench", "Folder for the report");

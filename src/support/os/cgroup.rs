//! The limits that control groups put on a process, in either version of them.

use super::clock::{Nanos, US};
use std::fs;
use std::path::{Path, PathBuf};

/// The groups that a process is in.
pub struct Cgroups {
    mount: PathBuf,
    /// As in `/proc/PID/cgroup`.
    listing: String,
}

/// The word at this place in a file, as a number. "max" and -1, which mean no limit, are none.
fn number(folder: &Path, name: &str, place: usize) -> Option<u64> {
    fs::read_to_string(folder.join(name)).ok()?.split_whitespace().nth(place)?.parse().ok()
}

/// In cores.
fn quota_of(folder: &Path) -> Option<f64> {
    let read = |[quota, period]: [(&str, usize); 2]| {
        Some(number(folder, quota.0, quota.1)? as f64 / number(folder, period.0, period.1)? as f64)
    };
    read([("cpu.max", 0), ("cpu.max", 1)])
        .or_else(|| read([("cpu.cfs_quota_us", 0), ("cpu.cfs_period_us", 0)]))
}

impl Cgroups {
    pub fn own() -> Self {
        Self::of("self")
    }

    pub fn of(pid: impl std::fmt::Display) -> Self {
        let listing = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap_or_default();
        Self { mount: "/sys/fs/cgroup".into(), listing }
    }

    /// Its own folders for a controller, each followed by those above it, whose limits hold too.
    fn folders(&self, controller: &str) -> Vec<PathBuf> {
        let own = self.listing.lines().filter_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
            // Version 2 names no controller.
            let has_it =
                controllers.is_empty() || controllers.split(',').any(|it| it == controller);
            has_it.then(|| self.mount.join(controllers).join(path))
        });
        let upwards = |own: PathBuf| {
            let inside = own.ancestors().take_while(|folder| folder.starts_with(&self.mount));
            inside.map(PathBuf::from).collect::<Vec<_>>()
        };
        own.flat_map(upwards).collect()
    }

    /// How many more threads or processes it may start.
    pub(super) fn threads_left(&self) -> Option<u64> {
        let left_in = |folder: &PathBuf| {
            let [most, used] = ["pids.max", "pids.current"].map(|name| number(folder, name, 0));
            Some(most?.saturating_sub(used?))
        };
        self.folders("pids").iter().filter_map(left_in).min()
    }

    /// The tightest CPU quota, in cores.
    pub fn cpu_quota(&self) -> Option<f64> {
        self.folders("cpu").iter().filter_map(|folder| quota_of(folder)).reduce(f64::min)
    }

    /// The `cpu.stat` of each group that has a quota, for `throttled_time`.
    pub fn quota_statistics(&self) -> Vec<PathBuf> {
        let limited = self.folders("cpu").into_iter().filter(|folder| quota_of(folder).is_some());
        limited.map(|folder| folder.join("cpu.stat")).collect()
    }

    /// Why the kernel may refuse a real-time class even to root, if a group gives it a reason.
    pub fn realtime_obstacle(&self) -> Option<String> {
        let folders = self.folders("cpu");
        let is_empty = |folder: &&PathBuf| number(folder, "cpu.rt_runtime_us", 0) == Some(0);
        if let Some(folder) = folders.iter().find(is_empty) {
            return Some(format!(
                "The cgroup {} has no real-time budget; raise its cpu.rt_runtime_us",
                folder.display()
            ));
        }
        // Version 2 has no such budget to read. Only its root lacks this file.
        let controlled = folders.iter().find(|folder| folder.join("cpu.max").exists())?;
        Some(format!(
            "On a kernel with CONFIG_RT_GROUP_SCHED, the cgroup {} has no real-time budget, since it is \
             under the cpu controller",
            controlled.display()
        ))
    }
}

/// How long a group has been stopped for using up its quota, from the text of its `cpu.stat`.
pub fn throttled_time(statistics: &str) -> Option<Nanos> {
    statistics.lines().find_map(|line| match line.split_once(' ')? {
        ("throttled_time", nanos) => nanos.parse().ok(),
        ("throttled_usec", micros) => Some(micros.parse::<Nanos>().ok()? * US),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_above_a_process_counts_in_both_versions() {
        let mount = std::env::temp_dir().join(format!("kvnode-cgroups-{}", std::process::id()));
        for (file, text) in [
            ("a/pids.max", "100"),
            ("a/pids.current", "40"),
            ("a/cpu.max", "50000 100000"),
            ("a/b/pids.max", "max"),
            ("a/b/pids.current", "9"),
            ("a/b/cpu.max", "max 100000"),
            ("pids/pids.max", "2048"),
            ("pids/pids.current", "48"),
            ("cpu,cpuacct/cpu.cfs_quota_us", "-1"),
            ("cpu,cpuacct/cpu.cfs_period_us", "100000"),
            ("cpu,cpuacct/cpu.rt_runtime_us", "950000"),
            ("cpu,cpuacct/c/cpu.cfs_quota_us", "15000"),
            ("cpu,cpuacct/c/cpu.cfs_period_us", "10000"),
            ("cpu,cpuacct/c/cpu.rt_runtime_us", "0"),
        ] {
            fs::create_dir_all(mount.join(file).parent().unwrap()).unwrap();
            fs::write(mount.join(file), format!("{text}\n")).unwrap();
        }
        let groups = |listing: &str| Cgroups { mount: mount.clone(), listing: listing.into() };
        let second = groups("0::/a/b\n");
        assert_eq!((second.threads_left(), second.cpu_quota()), (Some(60), Some(0.5)));
        assert_eq!(second.quota_statistics(), [mount.join("a/cpu.stat")]);
        assert!(second.realtime_obstacle().unwrap().contains("CONFIG_RT_GROUP_SCHED"));
        // In a container, the path may be the host's, and the mount the container's own group.
        let first = groups("3:cpu,cpuacct:/c\n2:pids:/docker/1f\n0::/\n");
        assert_eq!((first.threads_left(), first.cpu_quota()), (Some(2000), Some(1.5)));
        assert!(first.realtime_obstacle().unwrap().contains("cpu,cpuacct/c has no real-time"));
        let free = groups("3:cpu,cpuacct:/\n0::/\n");
        assert_eq!((free.threads_left(), free.cpu_quota()), (None, None));
        assert_eq!(free.realtime_obstacle(), None);
        fs::remove_dir_all(mount).unwrap();
    }

    #[test]
    fn each_version_has_its_own_unit_of_throttled_time() {
        assert_eq!(throttled_time("nr_throttled 2\nthrottled_time 7000\n"), Some(7000));
        assert_eq!(throttled_time("usage_usec 9\nthrottled_usec 7\n"), Some(7000));
    }
}

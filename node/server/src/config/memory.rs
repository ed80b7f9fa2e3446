//! How much memory the process may use, by the host's RAM and its cgroup's limit.

use std::path::Path;

use tiergrid_api::ByteSize;

/// The lowest memory limit of the process's cgroup and its ancestors, in cgroups v1 or v2.
fn cgroup_limit(mount: &Path, memberships: &str) -> Option<u64> {
    let groups = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let files = groups.filter_map(|(controllers, group)| match controllers {
        "" => Some((mount.to_owned(), group, "memory.max")),
        _ if controllers.split(',').any(|it| it == "memory") => {
            Some((mount.join("memory"), group, "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let paths = files.flat_map(|(root, group, file)| {
        Path::new(group.trim_start_matches('/')).ancestors().map(move |group| root.join(group).join(file))
    });
    paths.filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok()).min()
}

/// The host's RAM, or the cgroup's limit if that is less.
pub fn available_memory() -> ByteSize {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let limit = cgroup_limit(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup").unwrap_or_default());
    let total = read("/proc/meminfo").and_then(|info| {
        let kibibytes =
            info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    });
    ByteSize(limit.into_iter().chain(total).min().unwrap_or(4 << 30))
}

/// The default memory budget: half of what is available, rounded down to whole mebibytes.
pub fn default_memory() -> ByteSize {
    ByteSize(available_memory().0 >> 21 << 20)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_counts_wherever_it_is_above_the_process() {
        let mount = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(mount.path().join("slice/unit")).unwrap();
        for (file, limit) in
            [("memory.max", "900"), ("slice/memory.max", "500"), ("slice/unit/memory.max", "max")]
        {
            std::fs::write(mount.path().join(file), limit).unwrap();
        }
        assert_eq!(cgroup_limit(mount.path(), "0::/slice/unit\n"), Some(500));
        assert_eq!(cgroup_limit(mount.path(), "3:cpu:/slice\n0::/outside/the/container\n"), Some(900));
    }
}

//! The directories that a space names for its replicas.

use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::json::excerpt;
use crate::{PartitionCount, PartitionId, Problem};

/// `storage.paths`: one or several arrays of directories.
///
/// In JSON it is a list, a list of lists, or the text `[/a,/b],[/c,/d]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Spelling")]
pub struct StoragePaths(pub Vec<Vec<PathBuf>>);

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "`paths` must be a list of directories, a list of such lists, or text like [/a,/b],[/c,/d]"
)]
enum Spelling {
    Text(String),
    One(Vec<PathBuf>),
    Several(Vec<Vec<PathBuf>>),
}

impl TryFrom<Spelling> for StoragePaths {
    type Error = String;

    fn try_from(spelling: Spelling) -> Result<Self, String> {
        match spelling {
            Spelling::One(array) => Ok(Self(vec![array])),
            Spelling::Several(arrays) => Ok(Self(arrays)),
            Spelling::Text(text) => parse_arrays(&text).map(Self).ok_or_else(|| {
                format!(
                    "`paths` is {:?}: write each array in brackets, as in [/a,/b],[/c,/d]",
                    excerpt(&text)
                )
            }),
        }
    }
}

fn parse_arrays(text: &str) -> Option<Vec<Vec<PathBuf>>> {
    let mut arrays = Vec::new();
    let mut rest = text.trim();
    loop {
        let (array, after) = rest.strip_prefix('[')?.split_once(']')?;
        arrays.push(array.split(',').map(|path| path.trim().into()).collect());
        if after.trim().is_empty() {
            return Some(arrays);
        }
        rest = after.trim_start().strip_prefix(',')?.trim_start();
    }
}

impl StoragePaths {
    /// The directory of one copy of a partition. With one array, all first copies come before all second
    /// ones; with several, each copy has its own array.
    pub fn of(&self, partitions: PartitionCount, partition: PartitionId, copy: usize) -> Option<&Path> {
        let path = match &self.0[..] {
            [only] => only.get(copy * usize::from(partitions.get()) + partition.index()),
            several => several.get(copy)?.get(partition.index()),
        };
        path.map(PathBuf::as_path)
    }

    /// Every directory.
    pub fn all(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().flatten().map(PathBuf::as_path)
    }

    /// Checks that there is exactly one directory for each copy of each partition, and that none holds another.
    pub fn check(&self, partitions: PartitionCount, copies: usize) -> Result<(), Problem> {
        let count = usize::from(partitions.get());
        let lengths: Vec<usize> = self.0.iter().map(Vec::len).collect();
        if lengths != [count * copies] && lengths != vec![count; copies] {
            return Err(Problem::invalid(format!(
                "`storage.paths` has arrays of {lengths:?} directories, but {count} partitions with {copies} copies \
                 each need one array of {}, or {copies} of {count}",
                count * copies
            )));
        }
        self.all().try_for_each(|path| check_directory("storage.paths", path))?;
        let mut sorted: Vec<&Path> = self.all().collect();
        sorted.sort();
        match sorted.windows(2).find(|pair| pair[1].starts_with(pair[0])) {
            Some(pair) => Err(Problem::invalid(format!(
                "`storage.paths` has both {:?} and {:?}: give each replica a directory of its own",
                pair[0], pair[1]
            ))),
            None => Ok(()),
        }
    }
}

/// Checks that a setting names a directory in full.
pub fn check_directory(setting: &str, path: &Path) -> Result<(), Problem> {
    let text = path.to_string_lossy();
    let plain =
        !path.components().any(|part| part == Component::ParentDir) && !text.contains(char::is_control);
    if path.has_root() && plain && text.len() <= 1024 {
        return Ok(());
    }
    let text = excerpt(&text);
    Err(Problem::invalid(format!(
        "`{setting}` has {text:?}: give an absolute path of at most 1,024 bytes, without `..`"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(json: &str) -> Result<Vec<String>, String> {
        let paths: StoragePaths = serde_json::from_str(json).map_err(|error| error.to_string())?;
        let two = PartitionCount::try_from(2).unwrap();
        paths.check(two, 2).map_err(|problem| problem.detail)?;
        let of = |id, copy| paths.of(two, id, copy).unwrap().display().to_string();
        Ok(two.ids().map(|id| format!("{} {}", of(id, 0), of(id, 1))).collect())
    }

    #[test]
    fn every_spelling_gives_each_partition_a_directory_on_each_array() {
        for json in [
            r#"["/a","/b","/c","/d"]"#,
            r#"[["/a","/b"],["/c","/d"]]"#,
            r#""[/a,/b,/c,/d]""#,
            r#"" [/a, /b] , [/c,/d] ""#,
        ] {
            assert_eq!(layout(json).unwrap(), ["/a /c", "/b /d"], "{json}");
        }
    }

    #[test]
    fn unusable_paths_are_refused_with_the_cause() {
        for (json, cause) in [
            (r#"["/a","/b","/c"]"#, "need one array of 4, or 2 of 2"),
            (r#"[["/a","/b","/c"],["/d"]]"#, "need one array of 4"),
            (r#"["/a","/b","/c","/a/"]"#, "of its own"),
            (r#"["/a","/a-b","/c","/a/x"]"#, "of its own"),
            (r#"["/a","/b","/c","d"]"#, "absolute"),
            (r#"["/a","/b","/c","/d/../e"]"#, "without `..`"),
            (r#""/a,/b""#, "in brackets"),
            ("7", "must be a list"),
        ] {
            let error = layout(json).unwrap_err();
            assert!(error.contains(cause), "{json}: {error}");
        }
    }
}

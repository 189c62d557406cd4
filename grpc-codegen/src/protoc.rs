//! Finds the schemas, and has protoc parse them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use prost_types::FileDescriptorSet;

use crate::{Error, editions};

/// Every `.proto` file under `root`, relative to it and in a fixed order.
pub(crate) fn find_schemas(root: &Path) -> Result<Vec<PathBuf>, Error> {
    let shown = || std::path::absolute(root).unwrap_or_else(|_| root.into()).display().to_string();
    if !root.is_dir() {
        return Err(Error::new(format!(
            "{} is not a folder; give the folder that holds the .proto files",
            shown()
        )));
    }
    let (mut schemas, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        let unreadable = |error| Error::new(format!("cannot read {}: {error}", root.join(&folder).display()));
        for entry in fs::read_dir(root.join(&folder)).map_err(unreadable)? {
            let entry = entry.map_err(unreadable)?;
            let path = folder.join(entry.file_name());
            // Editors and archivers leave hidden files such as `._a.proto` about.
            if entry.file_name().as_encoded_bytes().starts_with(b".") {
                continue;
            }
            if entry.path().is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "proto") {
                schemas.push(path);
            }
        }
    }
    schemas.sort();
    if schemas.is_empty() {
        Err(Error::new(format!("{} holds no .proto file", shown())))
    } else {
        Ok(schemas)
    }
}

/// Parses `schemas`, which lie under the first of `roots`, with their imports and comments.
pub(crate) fn parse(schemas: &[PathBuf], roots: &[&Path]) -> Result<FileDescriptorSet, Error> {
    let io_error = |error| Error::new(format!("cannot use a temporary folder: {error}"));
    let scratch = tempfile::tempdir().map_err(io_error)?;
    let (output, arguments) = (scratch.path().join("descriptors"), scratch.path().join("arguments"));
    let (bundled, standard_imports) = bundled().unzip();
    let program = env::var_os("PROTOC").map(PathBuf::from).or(bundled).unwrap_or_else(|| "protoc".into());

    // A file of arguments, since a large tree would not fit on a command line.
    let imports =
        roots.iter().copied().chain(standard_imports.as_deref()).map(|root| format!("-I{}", root.display()));
    let files = schemas.iter().map(|schema| roots[0].join(schema).display().to_string());
    fs::write(&arguments, imports.chain(files).collect::<Vec<_>>().join("\n")).map_err(io_error)?;
    let run = Command::new(&program)
        .args(["--include_imports", "--include_source_info", "-o"])
        .arg(&output)
        .arg(format!("@{}", arguments.display()))
        .output()
        .map_err(|error| {
            let remedy = "set PROTOC to a protoc, or unset it and use the feature `bundled-protoc`";
            Error::new(format!("cannot run {}: {error}; {remedy}", program.display()))
        })?;
    if !run.status.success() {
        let report = String::from_utf8_lossy(&run.stderr);
        let mut text = format!("protoc rejected the schemas:\n{}", report.trim_end());
        if report.contains("not found") {
            let searched: Vec<_> = roots.iter().map(|root| root.display().to_string()).collect();
            text += &format!(
                "\nImports are looked for under: {}. Config::import_root adds more.",
                searched.join(", ")
            );
        }
        return Err(Error::new(text));
    }
    editions::decode_lowered(&fs::read(&output).map_err(io_error)?).map_err(|error| {
        Error::new(format!("cannot read what protoc wrote: {error}; are the schemas saved as UTF-8?"))
    })
}

/// The bundled protoc for this machine, and the folder of the well-known types.
#[allow(unreachable_code, unused_macros, reason = "it depends on the platform")]
fn bundled() -> Option<(PathBuf, PathBuf)> {
    macro_rules! from {
        ($package:ident) => {
            Some(($package::protoc_bin_path(), $package::include_path()))
        };
    }
    #[cfg(all(feature = "bundled-protoc", target_os = "linux", target_arch = "x86_64"))]
    return from!(protoc_bin_vendored_linux_x86_64);
    #[cfg(all(feature = "bundled-protoc", target_os = "linux", target_arch = "aarch64"))]
    return from!(protoc_bin_vendored_linux_aarch_64);
    #[cfg(all(feature = "bundled-protoc", target_os = "linux", target_arch = "x86"))]
    return from!(protoc_bin_vendored_linux_x86_32);
    #[cfg(all(feature = "bundled-protoc", target_os = "linux", target_arch = "powerpc64"))]
    return from!(protoc_bin_vendored_linux_ppcle_64);
    #[cfg(all(feature = "bundled-protoc", target_os = "linux", target_arch = "s390x"))]
    return from!(protoc_bin_vendored_linux_s390_64);
    #[cfg(all(feature = "bundled-protoc", target_os = "macos", target_arch = "aarch64"))]
    return from!(protoc_bin_vendored_macos_aarch_64);
    #[cfg(all(feature = "bundled-protoc", target_os = "macos", target_arch = "x86_64"))]
    return from!(protoc_bin_vendored_macos_x86_64);
    #[cfg(all(feature = "bundled-protoc", windows))]
    return from!(protoc_bin_vendored_win32);
    None
}

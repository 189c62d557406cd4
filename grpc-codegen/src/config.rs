use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{env, fs};

use prost_build::Module;
use prost_types::FileDescriptorSet;

use crate::docs::Comments;
use crate::{Error, emit, model, protoc, tree};

/// Options for the generator.
///
/// ```no_run
/// use grpc_codegen::{Config, Sides};
///
/// Config::new().sides(Sides::Client).bytes(".").compile("proto")?;
/// # Ok::<(), grpc_codegen::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Config {
    pub(crate) sides: Sides,
    pub(crate) default_unimplemented: bool,
    /// Schema names without a leading dot, and the Rust path for each.
    pub(crate) metadata: Vec<(String, String)>,
    bytes: Vec<String>,
    import_roots: Vec<PathBuf>,
    out_dir: Option<PathBuf>,
}

/// The sides of each service to generate. A crate needs only the dependency of a side that it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sides {
    /// The client and the server.
    #[default]
    Both,
    /// Only the client, which needs `grpc-client`.
    Client,
    /// Only the trait and the server wrapper, which need `grpc-server`.
    Server,
}

impl Config {
    /// The options that [`compile`](crate::compile) uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// Generates only one side.
    pub fn sides(mut self, sides: Sides) -> Self {
        self.sides = sides;
        self
    }

    /// Gives each method of a trait a default that answers UNIMPLEMENTED, so that a new method in the
    /// schema does not stop the build.
    pub fn default_unimplemented(mut self) -> Self {
        self.default_unimplemented = true;
        self
    }

    /// Makes the `bytes` fields under `name` `Bytes` rather than `Vec<u8>`, which saves a copy.
    ///
    /// `name` is a full package, message or field name, or `.` for all.
    pub fn bytes(mut self, name: &str) -> Self {
        self.bytes.push(format!(".{}", name.trim_start_matches('.')));
        self
    }

    /// Binds a `MetadataBundle` of your own, such as `crate::Tenancy`, to `package.Service` or to
    /// `package.Service.Method`. The client's method then takes the request metadata as an argument.
    pub fn metadata(mut self, name: &str, bundle: &str) -> Self {
        self.metadata.push((name.trim_start_matches('.').to_owned(), bundle.to_owned()));
        self
    }

    /// Looks for imports under `folder` too. Code is generated for the files that are imported from it.
    pub fn import_root(mut self, folder: impl Into<PathBuf>) -> Self {
        self.import_roots.push(folder.into());
        self
    }

    /// Writes `protos.rs` to `folder` rather than to Cargo's `OUT_DIR`, for code that is checked in.
    pub fn out_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.out_dir = Some(folder.into());
        self
    }

    /// Generates code for every schema under `folder`, which is also the root of their imports.
    pub fn compile(self, folder: impl AsRef<Path>) -> Result<(), Error> {
        let roots: Vec<_> =
            [folder.as_ref()].into_iter().chain(self.import_roots.iter().map(PathBuf::as_path)).collect();
        let out_dir = self.out_dir.clone().or_else(|| env::var_os("OUT_DIR").map(PathBuf::from));
        let out_dir = out_dir.ok_or_else(|| {
            Error::new("OUT_DIR is not set; call this from build.rs, or set Config::out_dir".into())
        })?;
        // Cargo sets this for build scripts only.
        if env::var_os("NUM_JOBS").is_some() {
            println!("cargo::rerun-if-env-changed=PROTOC");
            roots.iter().for_each(|root| println!("cargo::rerun-if-changed={}", root.display()));
        }
        let code = self.generate(protoc::parse(&protoc::find_schemas(roots[0])?, &roots)?)?;
        let file = out_dir.join("protos.rs");
        if fs::read(&file).is_ok_and(|old| old == code.as_bytes()) {
            return Ok(());
        }
        let written = fs::create_dir_all(&out_dir).and_then(|()| fs::write(&file, code));
        written.map_err(|error| Error::new(format!("cannot write {}: {error}", file.display())))
    }

    fn generate(&self, mut schemas: FileDescriptorSet) -> Result<String, Error> {
        let comments = Comments::take_from(&mut schemas);
        let collector = Collector::default();
        let mut prost = prost_build::Config::new();
        prost
            .prost_path("::grpc_core::prost")
            .prost_types_path("::grpc_core::prost_types")
            .bytes(&self.bytes)
            .enable_type_names()
            .type_name_domain(["."], "type.googleapis.com")
            .service_generator(Box::new(collector.clone()));
        let files =
            schemas.file.into_iter().map(|file| (Module::from_protobuf_package_name(file.package()), file));
        let mut modules = prost.generate(files.collect()).map_err(|error| Error::new(error.to_string()))?;
        for service in model::services(collector.0.take(), self)? {
            let module = modules.entry(Module::from_protobuf_package_name(&service.package)).or_default();
            *module += &emit::service(&service, self).to_string();
        }
        Ok(comments.put_back(&tree::render(modules)?))
    }
}

/// Keeps the services as prost sees them, with the Rust path of each message.
#[derive(Clone, Default)]
struct Collector(Rc<RefCell<Vec<prost_build::Service>>>);

impl prost_build::ServiceGenerator for Collector {
    fn generate(&mut self, service: prost_build::Service, _: &mut String) {
        self.0.borrow_mut().push(service);
    }
}

//! The one description of a service that code is emitted from, with every Rust name settled.

use std::collections::HashSet;

use heck::{ToSnakeCase, ToUpperCamelCase};
use prost_types::method_options::IdempotencyLevel;
use syn::{Ident, Type};

use crate::{Config, Error};

pub(crate) struct Service {
    pub package: String,
    /// As on the wire: `package.Service`.
    pub full_name: String,
    pub docs: Vec<String>,
    pub trait_name: Ident,
    pub server: Ident,
    pub client: Ident,
    pub module: Ident,
    pub methods: Vec<Method>,
}

pub(crate) struct Method {
    pub path: String,
    pub docs: Vec<String>,
    pub rpc_type: Ident,
    pub in_trait: Ident,
    pub in_client: Ident,
    pub input: Type,
    pub output: Type,
    pub client_streams: bool,
    pub server_streams: bool,
    pub idempotency: IdempotencyLevel,
    pub deprecated: bool,
    pub bundle: Option<Type>,
}

/// The names in one Rust scope. A name that is taken or is a keyword gets underscores until it is free.
#[derive(Default)]
struct Scope(HashSet<String>);

impl Scope {
    fn claim(&mut self, mut name: String) -> Ident {
        if !name.starts_with(char::is_alphabetic) {
            name.insert(0, '_');
        }
        loop {
            // As with prost's fields, a keyword that can be raw is written `r#type`.
            let plain = syn::parse_str(&name).ok().filter(|_| name != "gen");
            if let Some(ident) = plain.or_else(|| syn::parse_str(&format!("r#{name}")).ok())
                && self.0.insert(name.clone())
            {
                return ident;
            }
            name.push('_');
        }
    }
}

pub(crate) fn services(parsed: Vec<prost_build::Service>, config: &Config) -> Result<Vec<Service>, Error> {
    let mut unused: Vec<_> = config.metadata.iter().map(|(name, _)| name).collect();
    let mut bundle_for = |name: &str| {
        unused.retain(|bound| *bound != name);
        config
            .metadata
            .iter()
            .rfind(|(bound, _)| bound == name)
            .map(|(_, bundle)| rust_type(bundle))
            .transpose()
    };
    let mut services = Vec::new();
    for service in parsed {
        let full_name =
            format!("{}.{}", service.package, service.proto_name).trim_start_matches('.').to_owned();
        let service_bundle = bundle_for(&full_name)?;
        let [mut types, mut in_trait, mut in_client, mut in_package] = <[Scope; 4]>::default();
        in_client.0.extend(["new", "clone"].map(str::to_owned));
        let mut methods = Vec::new();
        for method in service.methods {
            methods.push(Method {
                path: format!("/{full_name}/{}", method.proto_name),
                docs: method.comments.leading,
                rpc_type: types.claim(method.proto_name.to_upper_camel_case()),
                in_trait: in_trait.claim(method.proto_name.to_snake_case()),
                in_client: in_client.claim(method.proto_name.to_snake_case()),
                input: rust_type(&method.input_type)?,
                output: rust_type(&method.output_type)?,
                client_streams: method.client_streaming,
                server_streams: method.server_streaming,
                idempotency: method.options.idempotency_level(),
                deprecated: method.options.deprecated(),
                bundle: bundle_for(&format!("{full_name}.{}", method.proto_name))?.or(service_bundle.clone()),
            });
        }
        let name = service.proto_name.to_upper_camel_case();
        services.push(Service {
            docs: service.comments.leading,
            server: in_package.claim(format!("{name}Server")),
            client: in_package.claim(format!("{name}Client")),
            trait_name: in_package.claim(name),
            module: in_package.claim(service.proto_name.to_snake_case()),
            package: service.package,
            full_name,
            methods,
        });
    }
    match unused.first() {
        Some(name) => Err(Error::new(format!(
            "Config::metadata names {name}, which is no service or method; write package.Service or package.Service.Method"
        ))),
        None => Ok(services),
    }
}

fn rust_type(path: &str) -> Result<Type, Error> {
    syn::parse_str(path).map_err(|_| Error::new(format!("{path:?} is not a Rust type")))
}

//! The generator's errors and options, and the code that it wrote for awkward names.

use std::fs;

use grpc_codegen::{Config, Sides};
use grpc_core::prost::Message;
use grpc_core::prost_types::Timestamp;
use grpc_core::{Code, Rpc, Status};
use grpc_server::{CallContext, Server};
use tests::pb::{Self_, SelfClient, SelfServer, T, self_};
use tests::*;

struct Awkward;

impl Self_ for Awkward {
    async fn new(&self, cx: &CallContext, (): ()) -> Result<String, Status> {
        Ok(cx.path().to_owned())
    }

    async fn clone(&self, _: &CallContext, time: Timestamp) -> Result<T, Status> {
        Ok(T { seconds: time.seconds })
    }
}

#[test]
fn awkward_names_can_be_called_and_keep_their_spelling_on_the_wire() {
    paused(async {
        let client = SelfClient::new(channel(Server::builder().service(SelfServer::new(Awkward))));
        assert_eq!(client.new_(()).await.unwrap(), "/Self/New");
        assert_eq!(
            client.clone().clone_(Timestamp { seconds: 7, nanos: 0 }).await.unwrap(),
            T { seconds: 7 }
        );
        assert_fails(client.r#type(msg("")).await, Code::Unimplemented, "/Self/Type is not implemented");
        assert_eq!((self_::Type::METHOD.service(), self_::Type::METHOD.name()), ("Self", "Type"));
    });
}

const SCHEMA: &str = "\u{feff}syntax = \"proto3\";\r\n// Says <b>hi</b>.\r\nservice S { rpc Hi(M) returns (M); }\r\nmessage M {}\r\n";

fn generate(config: Config, schema: Option<&str>) -> Result<String, String> {
    let folder = tempfile::Builder::new().prefix("my schémas ").tempdir().unwrap();
    if let Some(schema) = schema {
        fs::write(folder.path().join("a.proto"), schema).unwrap();
    }
    config.out_dir(folder.path()).compile(folder.path()).map_err(|error| error.to_string())?;
    Ok(fs::read_to_string(folder.path().join("protos.rs")).unwrap())
}

#[test]
fn one_side_needs_only_its_own_crate() {
    for (sides, server, client) in
        [(Sides::Both, true, true), (Sides::Client, false, true), (Sides::Server, true, false)]
    {
        let code = generate(Config::new().sides(sides), Some(SCHEMA)).unwrap();
        assert_eq!((code.contains("grpc_server"), code.contains("grpc_client")), (server, client));
        assert!(code.contains("/// Says &lt;b>hi&lt;/b>.\n") && !code.contains("unimplemented"), "{code}");
    }
}

#[test]
fn errors_name_the_place_and_the_remedy() {
    let error = |schema| generate(Config::new(), schema).unwrap_err();
    assert!(error(None).contains("holds no .proto file"));
    assert!(error(Some("syntax = \"proto3\";\nmessage {}")).contains("a.proto:2:9"));
    assert!(error(Some("syntax = \"proto3\"; import \"b.proto\";")).contains("Imports are looked for under"));
    assert!(generate(Config::new().metadata("Nope", "X"), Some(SCHEMA)).unwrap_err().contains("names Nope"));
    assert!(
        Config::new()
            .out_dir("unused")
            .compile("no/such")
            .unwrap_err()
            .to_string()
            .contains("is not a folder")
    );
}

/// The bytes are those that Python's `protobuf` gives for the same values.
#[test]
fn editions_keep_presence_packing_and_delimited_encoding_on_the_wire() {
    use pb::editions::{ByField, ByFile, Leaf, by_file};

    fn check<M: Message + Default + PartialEq + std::fmt::Debug>(message: M, hex: &str) {
        let bytes = message.encode_to_vec();
        assert_eq!(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), hex);
        assert_eq!(M::decode(&*bytes).unwrap(), message);
    }

    let leaf = Leaf { number: Some(0) };
    let by_field = ByField {
        explicit: Some(0),
        implicit: 0,
        required: 0,
        packed: vec![1, 2],
        expanded: vec![1, 2],
        delimited: Some(leaf),
        prefixed: Some(leaf),
    };
    check(by_field, "080018002202010228012802330800343a020800");
    let by_file = ByFile {
        implicit: 0,
        expanded: vec![1, 2],
        delimited: Some(Box::default()),
        map: [(1, leaf)].into(),
        choice: Some(by_file::Choice::Leaf(leaf)),
    };
    check(by_file, "100110021b1c22060801120208002b08002c");
}

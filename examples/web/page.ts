// Calls the server in each protocol. `?server=URL` names another than the default.

import { Code, ConnectError, createClient, type Transport } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-web";
import { RouteGuide } from "./build/route_guide_pb";

function add(parent: Element, tag: string, text = ""): Element {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

async function tour(title: string, transport: Transport): Promise<void> {
  const section = add(document.querySelector("main") ?? document.body, "section");
  add(section, "h2", title);
  const [guide, list] = [createClient(RouteGuide, transport), add(section, "ul")];
  try {
    add(list, "li", `Unary: ${(await guide.getFeature({ latitude: 2 })).name}`);
    for await (const feature of guide.listFeatures({})) {
      add(list, "li", `Stream: ${feature.name}`);
    }
    await guide.getFeature({ latitude: 99 });
  } catch (thrown) {
    const error = ConnectError.from(thrown);
    add(list, "li", `${Code[error.code]}: ${error.rawMessage}`).className = "error";
  }
}

const baseUrl = new URLSearchParams(location.search).get("server") ?? "http://127.0.0.1:50051";
await tour("Connect, JSON", createConnectTransport({ baseUrl }));
await tour("gRPC-Web, protobuf", createGrpcWebTransport({ baseUrl }));
add(document.body, "footer", `Called ${baseUrl} from ${location.origin}.`);

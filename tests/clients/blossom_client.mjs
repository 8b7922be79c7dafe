// Uses a Blossom server (`URL`) through blossom-client-sdk, and prints how each call ended.
import { createDeleteAuth, createDownloadAuth, createListAuth, createUploadAuth } from "blossom-client-sdk/auth";
import { deleteBlob } from "blossom-client-sdk/actions/delete";
import { downloadBlob } from "blossom-client-sdk/actions/download";
import { listBlobs } from "blossom-client-sdk/actions/list";
import { uploadBlob } from "blossom-client-sdk/actions/upload";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools";

const server = process.argv[2];
const secret = generateSecretKey();
const pubkey = getPublicKey(secret);
const sign = async (draft) => finalizeEvent(draft, secret);
const blob = new Blob(["a picture"]);
const other = "0".repeat(64);
const statusOfError = (error) => error.status ?? error.message;

// Each call is first sent with no event, and signs one when it is challenged.
const { sha256 } = await uploadBlob(server, blob, { onAuth: (_, hash) => createUploadAuth(sign, hash) });
const download = (onAuth) => downloadBlob(server, sha256, { onAuth }).then((reply) => reply.text(), statusOfError);
const remove = (onAuth) => deleteBlob(server, sha256, { onAuth }).catch(statusOfError);

const calls = {
  list: (await listBlobs(server, pubkey, { onAuth: () => createListAuth(sign) })).length,
  get: await download(() => createDownloadAuth(sign, sha256)),
  get_by_server: await download(() => createDownloadAuth(sign, server)),
  get_for_another_server: await download(() => createDownloadAuth(sign, "other.test")),
  delete_with_an_upload_event: await remove(() => createUploadAuth(sign, sha256)),
  delete_for_another_blob: await remove(() => createDeleteAuth(sign, other)),
  delete_expired: await remove(() => createDeleteAuth(sign, sha256, { expiration: 1 })),
  delete: await remove(() => createDeleteAuth(sign, [other, sha256], { servers: ["other.test", server] })),
  get_deleted: await download(() => createDownloadAuth(sign, sha256)),
};
console.log(JSON.stringify({ pubkey, calls }));

// Shows an account's balance, once it has checked a validator's answer to `colestore_getProof`.

import { accountKey } from "colestore-proof/evm";
import { type StateProof, verifyState } from "colestore-proof/validator";

const WEI_PER_ETHER = 10n ** 18n;

async function fetchProof(url: string, address: string): Promise<StateProof> {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "colestore_getProof", params: [address, [], "latest"] });
  const response = await fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body });
  const { result, error } = (await response.json()) as { result: StateProof; error?: { message: string } };
  if (error) throw new Error(`the validator says: ${error.message}`);
  return result;
}

function inEther(wei: bigint): string {
  const fraction = (wei % WEI_PER_ETHER).toString().padStart(18, "0");
  return `${wei / WEI_PER_ETHER}.${fraction}`.replace(/\.?0*$/, "");
}

async function verifiedBalance(form: HTMLFormElement): Promise<string> {
  const field = (name: string): string => (form.elements.namedItem(name) as HTMLInputElement).value.trim();
  const chain = { genesisHash: field("genesisHash"), validators: field("validators").match(/0x\w+/g) ?? [] };
  const address = field("address");
  // This refuses a mistyped address before the validator is asked.
  accountKey(address);

  const { header, account } = verifyState(await fetchProof(field("url"), address), chain, { address });
  // An old answer verifies too, so the block's time is part of the result.
  const time = new Date(1000 * Number(header.timestamp)).toLocaleString();
  return `${inEther(account?.balance ?? 0n)} ether at block ${header.number}, made on ${time}`;
}

async function show(form: HTMLFormElement, output: HTMLOutputElement): Promise<void> {
  output.className = "";
  output.value = "Asking…";
  // An answer must not appear under fields that have changed since it was asked for.
  form.inert = true;
  try {
    output.value = `Verified: ${await verifiedBalance(form)}`;
    output.className = "verified";
  } catch (error) {
    output.value = `Not verified: ${error instanceof Error ? error.message : String(error)}`;
    output.className = "refused";
  }
  form.inert = false;
}

const form = document.querySelector("form");
const output = document.querySelector("output");
if (form && output) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void show(form, output);
  });
}

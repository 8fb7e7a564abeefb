/** The flags of a server that is one of several, and the command that tells a load balancer their key. */
import type { Command } from 'commander';
import { toHex } from '../../common/bytes.ts';
import { RingstackError } from '../../common/errors.ts';
import { MAX_SECRETS, type Secret } from '../../crypto/keyring.ts';
import { balancerKey, MAX_CONFIG, MAX_SERVER_ID, type ServerIdOptions } from '../../quic/fleet/server-id.ts';
import { integer, repeated } from './arguments.ts';
import { readSecretFile } from './secret-file.ts';

export interface FleetFlags extends ServerIdOptions {
  secretFile?: string[];
}

export function addFleetFlags(command: Command): void {
  command
    .option(
      '--secret-file <file>',
      '32 or more random bytes, shared with other servers; give a second one during a change',
      repeated(String),
    )
    .option('--server-id <n>', 'name this server in its connection IDs (QUIC-LB)', integer(0, MAX_SERVER_ID))
    .option('--encrypt-server-id', 'encrypt that name, with the key that `ringstack balancer-key` prints')
    .option('--server-id-config <n>', "QUIC-LB's config ID (default: 0)", integer(0, MAX_CONFIG));
}

export function addBalancerKeyCommand(program: Command): void {
  program
    .command('balancer-key')
    .description('print the key that a load balancer needs for --encrypt-server-id')
    .argument('<secret-file>', "the servers' --secret-file")
    .action((path: string) => console.log(toHex(balancerKey(readSecretFile(path, path)))));
}

/** Checks that the flags go together, and reads their secrets. */
export function secretFrom(flags: FleetFlags): Secret | undefined {
  const { secretFile, serverId, encryptServerId, serverIdConfig } = flags;
  const refuse = (message: string): never => {
    throw new RingstackError('ERR_INVALID_OPTION', message);
  };
  if (encryptServerId && (serverId === undefined || !secretFile))
    refuse('--encrypt-server-id needs --server-id and --secret-file.');
  if (serverIdConfig !== undefined && serverId === undefined) refuse('--server-id-config needs --server-id.');
  if (secretFile && secretFile.length > MAX_SECRETS) refuse('--secret-file can be given twice at most.');
  return secretFile?.map((path) => readSecretFile(path));
}

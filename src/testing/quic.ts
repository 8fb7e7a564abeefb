/** What `listen` and `connect` do, on a simulated network's clock and randomness. */
import { Keyring } from '../crypto/keyring.ts';
import { selectProvider } from '../crypto/providers.ts';
import type { ConnectOptions } from '../quic/connect.ts';
import type { Connection, ConnectionConfig, ConnectionObserver } from '../quic/connection/connection.ts';
import type { Acceptor } from '../quic/endpoint/acceptor.ts';
import { Endpoint } from '../quic/endpoint/endpoint.ts';
import { resetKeys } from '../quic/fleet/reset-keys.ts';
import { serverIdStamp } from '../quic/fleet/server-id.ts';
import type { ListenOptions } from '../quic/listen.ts';
import { admissionSettings, type TransportSettings, transportSettings } from '../quic/options.ts';
import type { Peer } from '../socket/contract.ts';
import { clientTls } from '../tls/client.ts';
import { serverTls } from '../tls/server.ts';
import type { Network, Socket } from './network.ts';

export function startServer(
  network: Network,
  socket: Socket,
  options: ListenOptions & Pick<ConnectionConfig, 'trace'>,
): { endpoint: Endpoint; acceptor: Acceptor; settings: TransportSettings } {
  const { platform } = network;
  const endpoint = new Endpoint(platform, {
    resetKeys: resetKeys(options, socket.local),
    stamp: serverIdStamp(options),
  });
  network.attach(endpoint, socket);
  const settings = transportSettings(options);
  const acceptor = endpoint.listen({
    settings,
    admission: admissionSettings(options),
    keyring: new Keyring(options.secret, platform),
    provider: selectProvider(options.crypto),
    tls: serverTls(options, undefined, platform),
    trace: options.trace,
    onConnection: options.onConnection,
    onHandshakeError: options.onHandshakeError,
  });
  return { endpoint, acceptor, settings };
}

export function startClient(
  network: Network,
  socket: Socket,
  server: Peer,
  options: Omit<ConnectOptions, 'hostname' | 'port'> &
    Pick<ConnectionConfig, 'trace' | 'racesOtherAddresses'>,
  observer: ConnectionObserver,
): { endpoint: Endpoint; connection: Connection } {
  const endpoint = new Endpoint(network.platform);
  network.attach(endpoint, socket);
  const config = {
    settings: transportSettings(options),
    provider: selectProvider(options.crypto),
    tls: clientTls({ servername: 'localhost', ...options }, network.platform),
    trace: options.trace,
    racesOtherAddresses: options.racesOtherAddresses,
  };
  return { endpoint, connection: endpoint.connect(config, socket, server, observer, network.now) };
}

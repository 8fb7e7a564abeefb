/** Makes every connection ID that an endpoint issues. The last byte names the worker, in the clear. */
import { randomBytes } from '../../common/platform.ts';
import type { IdStamp } from '../fleet/server-id.ts';
import { LOCAL_ID_LENGTH } from '../wire/header.ts';

/** Where an ID names its worker. */
export const WORKER_AT = LOCAL_ID_LENGTH - 1;

/** Without a `worker`, the last byte is as random as the rest. */
export function makeId(worker?: number, stamp?: IdStamp): Uint8Array {
  const id = randomBytes(LOCAL_ID_LENGTH);
  stamp?.(id);
  if (worker !== undefined) id[WORKER_AT] = worker;
  return id;
}

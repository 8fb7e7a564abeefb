import { Bbr } from './bbr/bbr.ts';
import type { CongestionController, PathState } from './controller.ts';
import { Cubic } from './cubic.ts';

export type CongestionName = 'bbr' | 'cubic';

export const CONTROLLERS: Record<CongestionName, new (path: PathState) => CongestionController> = {
  bbr: Bbr,
  cubic: Cubic,
};

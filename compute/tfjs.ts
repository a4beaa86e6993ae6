import * as tf from "@tensorflow/tfjs";

// Production mode silences the banner that urges Node users to install tfjs-node, and other advice.
tf.enableProdMode();

export { tf };

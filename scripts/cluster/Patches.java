import static net.bytebuddy.matcher.ElementMatchers.named;
import static net.bytebuddy.matcher.ElementMatchers.takesArguments;

import java.io.File;
import java.net.InetSocketAddress;
import java.net.SocketAddress;
import java.util.Collections;
import net.bytebuddy.ByteBuddy;
import net.bytebuddy.implementation.MethodCall;
import org.apache.beam.sdk.util.construction.resources.ClasspathScanningResourcesDetector;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.netty.NettyServerBuilder;

/** Writes changed copies of two of Beam's classes. Neither affects how a pipeline runs. */
class Patches {
  public static void main(String[] args) throws Exception {
    File folder = new File(args[0]);

    // Beam opens its gRPC ports on every interface, whatever --job-host says, with no login.
    MethodCall loopback =
        MethodCall.construct(InetSocketAddress.class.getConstructor(String.class, int.class))
            .with("127.0.0.1")
            .withArgument(0);
    new ByteBuddy()
        .redefine(NettyServerBuilder.class)
        .method(named("forPort").and(takesArguments(int.class)))
        .intercept(
            MethodCall.invoke(NettyServerBuilder.class.getMethod("forAddress", SocketAddress.class))
                .withMethodCall(loopback))
        .make()
        .saveIn(folder);

    // The job server would upload its class path with every job, and the cluster has it already.
    new ByteBuddy()
        .redefine(ClasspathScanningResourcesDetector.class)
        .method(named("detect"))
        .intercept(MethodCall.invoke(Collections.class.getMethod("emptyList")))
        .make()
        .saveIn(folder);
  }
}
